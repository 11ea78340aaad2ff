"""An S3 server on loopback, and an environment in which nothing looks for another."""

import contextlib
import logging
import os

ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "no_proxy": "127.0.0.1",
    "NO_PROXY": "127.0.0.1",
}


@contextlib.contextmanager
def server():
    """Yields the ``storage_options`` of a server that has the bucket ``runs``."""
    import pytest

    boto3, moto = pytest.importorskip("boto3"), pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        running = moto.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        running.start()
        try:
            endpoint = f"http://127.0.0.1:{running.get_host_and_port()[1]}"
            boto3.client("s3", "us-east-1", endpoint_url=endpoint).create_bucket(Bucket="runs")
            yield {"endpoint_url": endpoint, "key": "testing", "secret": "testing"}
        finally:
            running.stop()
