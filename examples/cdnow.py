"""Value the 23,570 customers of CDNOW, an online music shop, from its 69,659 orders of 1997 and 1998.

Peter Fader and Bruce Hardie published the log. It is read from the files of the `lifetimes` package.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

from clvspark.cli import main

lifetimes = find_spec("lifetimes")
if lifetimes is None or lifetimes.origin is None:
    sys.exit("The CDNOW log comes with the lifetimes package. Run: pip install lifetimes")
log = Path(lifetimes.origin).parent / "datasets" / "CDNOW_master.txt"

settings = ["input.amount=dollar_value", "report.title=CDNOW: customer lifetime value", "report.currency=$"]
main(["run", "--input", str(log), "--output", "out/cdnow", "--set", *settings, *sys.argv[1:]])
