"""`python -m fpmodel.cli`, for when the fpmodel script is not on the path."""

import sys

from . import main

sys.exit(main())
