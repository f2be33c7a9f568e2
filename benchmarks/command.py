"""The options that the benchmark and the maker of references share."""

import argparse
import os
import sys
from contextlib import contextmanager
from pathlib import Path

from isv_xai import IsvError


def parser_for(program, description):
    parser = argparse.ArgumentParser(program, description=description)
    parser.add_argument("--out", type=Path, default="runs/benchmark", help="default: %(default)s")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("ISV_XAI_DATA") or None,
        help="the folder with the ImageNet subjects, which are otherwise left out; default: $ISV_XAI_DATA",
    )
    return parser


@contextmanager
def working_in(out, parser):
    try:
        out.mkdir(parents=True, exist_ok=True)
        yield
    except (IsvError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to carry on.")
