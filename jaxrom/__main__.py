"""``python -m jaxrom``."""

import sys

from jaxrom._cli.main import main

sys.exit(main())
