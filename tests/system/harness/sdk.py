"""boto3, kept away from the settings and the proxies of whoever runs the tests."""

import os

import boto3
from botocore.config import Config


def isolate_environment():
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=os.devnull,
                      AWS_SHARED_CREDENTIALS_FILE=os.devnull)


def s3_client(endpoint, keys, **options):
    """`keys` has an access_key_id and a secret_access_key, as Origin and Rgw do."""
    config = Config(signature_version="s3v4", s3={"addressing_style": "path"},
                    retries={"total_max_attempts": 1})
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", config=config,
                        aws_access_key_id=keys.access_key_id,
                        aws_secret_access_key=keys.secret_access_key, **options)
