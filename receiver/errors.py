"""The errors that a user can act on."""


class UserError(ValueError):
    """A mistake in a user's input. Its text is one line that names the cause and the fix."""


class InvalidBlockError(UserError):
    """A block that is not finite, or that holds no signal at all."""
