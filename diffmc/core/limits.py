"""Size limits. Anything larger is refused before memory is allocated."""

# A path's index is one 32-bit word of the generator's counter. The margin below 2^32 leaves
# room for the padding of the last chunks, so that no index can wrap.
MAX_PATHS = 4_000_000_000
MAX_CHUNK = 65_536
MAX_STEPS = 100_000
MAX_DIM = 1_000_000
# The most numbers that `simulate` returns, and the most that a chunk of paths may hold at once.
MAX_STORED = 2**29
MAX_FOR_A_PATH = 2**25
MAX_CORRELATED = 4096
MAX_JOINED = 64  # models in one `Assets`, each of which is compiled separately
# Pilots run in chunks this narrow. So do runs that hold much for a path, as adjoints do. Either
# way, a model may take it as a sign to favour quick compilation over speed.
PILOT_CHUNK = 128


def check_path_size(numbers: int) -> None:
    if numbers > MAX_FOR_A_PATH:
        raise ValueError(
            f"one path would hold {numbers:,} numbers; the limit is {MAX_FOR_A_PATH:,}. "
            "Use fewer steps, rates or products"
        )
