"""Make a subject's reference anew, in --out, where the benchmark prefers it to the published one."""

from benchmarks.command import parser_for, working_in
from benchmarks.reference import make_reference, noise_of
from benchmarks.subjects import SUBJECTS


def main():
    parser = parser_for("scripts/make-reference", __doc__)
    makeable = [name for name, subject in SUBJECTS.items() if not subject.picture.endswith(".npz")]
    parser.add_argument("subjects", nargs="+", choices=makeable, help="benchmarks/subjects.py defines them")
    options = parser.parse_args()
    with working_in(options.out, parser):
        for name in options.subjects:
            print(name, noise_of(make_reference(name, options.data, options.out)), flush=True)


if __name__ == "__main__":
    main()
