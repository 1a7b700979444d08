import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

if __name__ == "__main__":
    from . import jacobian, pipeline, projector, release, reprocessing, retrieval

    parts = (
        projector.table3,
        projector.out_of_core,
        retrieval.section6,
        retrieval.window,
        jacobian.jacobian,
        pipeline.ingest,
        release.call,
        release.release,
        reprocessing.proportion,
        reprocessing.storm,
        reprocessing.sparse,
        reprocessing.public,
    )
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown part {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        known[name]()
        sys.stdout.flush()
