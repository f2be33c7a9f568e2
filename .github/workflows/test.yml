name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest # it has Chrome, which the tests of pages drive
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install torch for the CPU, without gigabytes of CUDA libraries
        run: |
          python -m venv .venv
          .venv/bin/pip install --quiet torch torchvision --index-url https://download.pytorch.org/whl/cpu
      - run: scripts/test
