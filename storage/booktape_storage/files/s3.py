"""Reaches a bucket with the environment's endpoint and credentials, in the region where the bucket is."""

import os
import re
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import quote, urlsplit

from pyarrow import fs

_AMAZON = "https://s3.amazonaws.com"
_TIMEOUT = 5.0

_regions: dict[tuple[str | None, str], str | None] = {}
"""By endpoint and bucket, so that a process asks once. None is the SDK's own choice, which worked."""


def bucket_file_system(bucket: str) -> fs.FileSystem:
    """Credentials come from the AWS SDK's usual places."""
    setting = os.environ.get
    endpoint = setting("AWS_ENDPOINT_URL_S3") or setting("AWS_ENDPOINT_URL")
    region = setting("AWS_REGION") or setting("AWS_DEFAULT_REGION") or _find_region(endpoint, bucket)
    return fs.S3FileSystem(endpoint_override=endpoint, region=region)


def advice(error: OSError) -> str:
    """What to try after a request has failed."""
    if re.search(r"status 301|PermanentRedirect|AuthorizationHeaderMalformed|configured region", str(error)):
        return (
            "The bucket is in another region. Set AWS_REGION to that one, "
            "or unset it and AWS_DEFAULT_REGION to have booktape find it."
        )
    return "Check the bucket's name, AWS_ENDPOINT_URL and the credentials."


def _find_region(endpoint: str | None, bucket: str) -> str | None:
    if (endpoint, bucket) not in _regions:
        try:
            # The SDK's choice comes first: a profile may name a region that Amazon's main endpoint lacks.
            fs.S3FileSystem(endpoint_override=endpoint).get_file_info(bucket)
            _regions[endpoint, bucket] = None
        except OSError:
            if region := _ask_region(endpoint or _AMAZON, bucket):
                _regions[endpoint, bucket] = region
    return _regions.get((endpoint, bucket))


def _ask_region(endpoint: str, bucket: str) -> str | None:
    """S3 names it even when it refuses the request. Arrow's `resolve_s3_region` can ask only Amazon."""
    try:
        url = urlsplit(endpoint if "://" in endpoint else f"https://{endpoint}")
        connect = HTTPConnection if url.scheme == "http" else HTTPSConnection
        with closing(connect(url.netloc, timeout=_TIMEOUT)) as connection:
            connection.request("HEAD", f"{url.path.rstrip('/')}/{quote(bucket)}")
            region = connection.getresponse().getheader("x-amz-bucket-region", "")
    except (OSError, HTTPException, ValueError):
        return None  # The request that follows fails too, and says why.
    return region if re.fullmatch(r"[\w-]+", region, re.ASCII) else None  # It becomes part of a host name.
