"""Numbers of bytes, as people read them."""


def size_text(size: int) -> str:
    power = min(4, max(0, len(str(size)) - 1) // 3)
    return f"{size / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
