"""Running the command line in this process."""

import pytest

from jaxloc.cli import main


def exit_code(words):
    with pytest.raises(SystemExit) as ended:
        main([str(word) for word in words])
    return ended.value.code
