"""`python -m benchmarks [--quick] [NAME...]` runs the benchmarks, or some of them."""

import argparse
import compileall
import pkgutil
import sys
from importlib import import_module

import benchmarks


def main() -> int:
    names = [m.name for m in pkgutil.iter_modules(benchmarks.__path__) if m.name[0] != "_"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="smaller sizes, rougher figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    for package in ("monitor", "connectors", "replay", "plantwatch"):
        compileall.compile_dir(benchmarks.ROOT / package, quiet=1)  # as pip does when it installs
    missed = 0
    for name in arguments.names or names:
        print(f"\n{name}", flush=True)
        for figure in import_module(f"benchmarks.{name}").run(arguments.quick):
            bounds = ((">=", figure.at_least), ("<=", figure.at_most))
            target = " ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
            verdict = f"  {'met' if figure.met else 'MISSED'} ({target})" if target else ""
            print(f"  {figure.name:<78}{figure.value:>11.5g}{verdict}", flush=True)
            missed += not figure.met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
