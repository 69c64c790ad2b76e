import sys

from verify._cli import main

sys.exit(main())
