"""Runs the command line in this process."""

import logging

from click.testing import CliRunner

from mico_os_cli.main import main


def run(*arguments, code=0, stdin=None, env=None):
    """Run `mico-os`, check its exit code and that nothing escaped as a traceback."""
    logger = logging.getLogger("mico_os")
    handlers, level = logger.handlers[:], logger.level
    try:
        result = CliRunner().invoke(main, list(map(str, arguments)), input=stdin, env=env, catch_exceptions=False)
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)
    assert result.exit_code == code, result.output
    return result
