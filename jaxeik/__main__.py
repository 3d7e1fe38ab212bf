"""`python -m jaxeik`."""

import sys

from jaxeik.cli import main

sys.exit(main())
