"""Reading text as people save it, placing outputs, and writing them atomically."""

from dcopt.support.outputs import Outputs, means_folder  # noqa: F401
from dcopt.support.textio import format_suffix, read_json, read_text, write_atomically  # noqa: F401
