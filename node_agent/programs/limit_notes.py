"""What a lease's log says when its program runs into a limit of its host."""

from collections.abc import Iterator

from node_agent.programs.sandbox import MAX_OPEN_FILES, MAX_PROCESSES
from node_agent.protocol.limits import MAX_FILE_BYTES
from node_agent.protocol.messages import Deploy

PROCESSES = f"the program has reached the limit of {MAX_PROCESSES} processes and threads"
FILE_SIZE = f"the program has reached the limit of {MAX_FILE_BYTES:,} bytes for one file"
OPEN_FILES = f"the program has reached the limit of {MAX_OPEN_FILES} open files"
NO_MODULE = "if other nodes have that module, name it in the request's `packages`"

# The kernel tells only the program of these, so we go by how Python reports them.
_SIGNS = {b"[Errno 24] ": OPEN_FILES, b"[Errno 27] ": FILE_SIZE, b"t start new thread": PROCESSES}


def shown_by(errors: bytes, earlier: bytes) -> Iterator[str]:
    """The notes that new lines of error output call for, given those before them."""
    yield from (note for sign, note in _SIGNS.items() if sign in errors)
    if b"BlockingIOError: [Errno 11] " in errors and b"fork" in earlier + errors:
        yield PROCESSES
    if b"ModuleNotFoundError: " in errors:
        yield NO_MODULE


def cpu(spec: Deploy) -> str:
    return f"the program is throttled to its cpu_mips of {spec.cpu_mips:g}"


def memory(spec: Deploy) -> str:
    limit = f"{spec.memory_kb:,.0f} kB of memory"
    return f"the program went over its {limit}, which is memory_kb plus the site's overhead"


def disk(share_bytes: int) -> str:
    limit = f"{share_bytes / 1000:,.0f} kB"
    return f"the program's files went over {limit}, which is half of this node's work_dir"


def files_removed(size_bytes: int) -> str:
    return f"its files, which took {size_bytes / 1000:,.0f} kB at 4 kB or more each, were deleted"
