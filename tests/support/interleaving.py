"""Puts a second actor at an exact point of the first."""


def after(monkeypatch, owner, method, action):
    """Run `action` once, just after the next call of a method."""
    real = getattr(owner, method)

    def patched(*arguments):
        monkeypatch.setattr(owner, method, real)
        result = real(*arguments)
        action()
        return result

    monkeypatch.setattr(owner, method, patched)
