"""Failures that are the input's fault. The command line prints them without a traceback."""


class TomoError(Exception):
    """The work cannot be done. The message names the file and the cause."""

    exit_status = 1


class InputError(TomoError):
    """A data file is missing, damaged or not what it should be. Trying again will not help."""


class BinnedFileError(InputError):
    """A binned file is gone or damaged. It can be made again from its L1C file."""


class ConfigError(TomoError):
    """Wrong usage or configuration."""

    exit_status = 2


class WriteError(TomoError):
    """An output could not be written, for a reason that may pass, such as a full disk."""
