"""What the paper's survey asks of a GPU: bytes from the plan, and launches and copies from a run.

The run is on CuPy with a CPU in the place of the driver, so it needs the extra test-cuda, g++ and
no GPU. It takes several minutes.

python -m bench.cost_model [--nodes 400] [--scratch DIR]
"""

from importlib import import_module

from tests.support.gpu import host

if __name__ == "__main__":
    driver = host.install()  # before anything imports CuPy
    if driver is None:
        raise SystemExit("This needs the extra test-cuda and g++, on a machine with no GPU.")
    import_module("bench.gpu_counts").main(driver, __doc__)
