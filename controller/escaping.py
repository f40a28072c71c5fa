"""Other people's text, made safe to show."""


def printable(text: str) -> str:
    """Text from tenants and nodes must not steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
