import numpy as np


def resident(cupy, data):
    """Move a dataset to the GPU. Its last axis runs slowest, so most parts of it are strided."""
    turned = {name: v.transpose(*v.dims[-1:], ...) for name, v in data.data_vars.items()}
    return data.assign(
        {n: v.copy(data=cupy.asarray(np.array(v, order="C"))) for n, v in turned.items()}
    )
