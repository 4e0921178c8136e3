import sys

from deltasafe.cli import main

sys.exit(main())
