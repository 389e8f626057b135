"""python -m benchmarks.defaults [STUDY ...] [--scale 0.1]"""

import argparse
import importlib
import pkgutil
import warnings

from benchmarks import defaults

STUDIES = [each.name for each in pkgutil.iter_modules(defaults.__path__) if each.name[0] != "_"]

parser = argparse.ArgumentParser(description=defaults.__doc__)
parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"some of {', '.join(STUDIES)}")
parser.add_argument("--scale", type=float, default=1, help="multiplies the number of simulations")
arguments = parser.parse_args()

warnings.simplefilter("ignore")
for name in arguments.studies or STUDIES:
    for figure in importlib.import_module(f"{defaults.__name__}.{name}").figures(arguments.scale):
        print(figure, flush=True)
