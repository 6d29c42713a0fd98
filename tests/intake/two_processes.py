"""One of two workers on this machine: two_processes.py PORT RANK. It prints its estimates as JSON."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsensi as js

if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    mesh, key, model = Mesh(jax.devices(), ("hosts",)), jax.random.key(0), js.models.ishigami()

    def shard(array, *spec):
        return jax.make_array_from_callback(array.shape, NamedSharding(mesh, PartitionSpec(*spec)), array.__getitem__)

    y = np.asarray(jax.random.normal(key, (2, 1024)))
    estimates = [
        js.pick_freeze(shard(y[0], "hosts"), shard(y.sum(0), "hosts")),
        js.analyze(model, model.inputs, n=1024, key=key, mesh=mesh).total,
        js.analyze(model, model.inputs, n=1024, key=key, mesh=mesh, batch_size=256).total,
        js.given_data(shard(y.T, None, "hosts"), y.sum(0)),
    ]
    print("RESULT", json.dumps([[each.value.tolist(), each.stderr.tolist()] for each in estimates]), flush=True)
    jax.distributed.shutdown()
