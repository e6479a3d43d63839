"""A study in a process of its own: `python study_script.py OPTIONS_AS_JSON`."""

import json
import signal
import sys

import jax
import numpy as np

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
options = json.loads(sys.argv[1])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", options.get("devices", 1))
if "port" in options:
    address = f"127.0.0.1:{options['port']}"
    jax.distributed.initialize(
        address,
        2,
        options["process"],
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
    )

import jaxrisk as risk  # noqa: E402

estimators = {"es": risk.Empirical(risk.ES(0.95)), "var": risk.Empirical(risk.VaR(0.95))}
for count in options.get("counts", [None]):
    devices = jax.devices()[:count]
    study = risk.replicate(
        estimators,
        risk.Gumbel(np.array([0.0, 1.0, 2.0]), 2.0),
        n=options.get("n", 50),
        key=jax.random.key(3),
        replications=options["replications"],
        checkpoint=options.get("checkpoint"),
        devices=devices,
    )
    study.save(f"{options['out']}{count or ''}")
    if count:
        forecast = risk.rolling(estimators["es"], np.sin(np.arange(700.0)).reshape(100, 7), 30, devices=devices)
        np.save(f"{options['out']}{count}.npy", forecast.value)
