"""ListObjects, V1 and V2. Python orders strings as S3 orders their UTF-8."""

import base64
from urllib.parse import quote_plus

from .messages import S3Error, document

OWNER = [("ID", "0123456789abcdef"), ("DisplayName", "owner")]


def entries_after(bucket, prefix, delimiter, after, request):
    """(name, version) in order. A common prefix has no version."""
    entries, order = {}, request.order
    for key, version in sorted(bucket.current().items(), key=lambda item: order(item[0])):
        if key.startswith(prefix) and order(key) > order(after) and key not in request.unlisted:
            end = key.find(delimiter, len(prefix)) if delimiter else -1
            if end < 0:
                entries[key] = version
            elif (folder := key[:end + len(delimiter)]) != after:
                entries[folder] = None
    return list(entries.items())


def make_token(name):
    return base64.b64encode(b"after:" + name.encode()).decode()


def read_token(token):
    try:
        _, name = base64.b64decode(token, validate=True).split(b"after:", 1)
        return name.decode()
    except ValueError:
        raise S3Error(400, "InvalidArgument") from None


def restore_status(version):
    header = version.headers.get("x-amz-restore")
    return header and [("IsRestoreInProgress", 'ongoing-request="true"' in header)]


def describe(name, version, with_owner, request):
    with_restore = request.headers["x-amz-optional-object-attributes"] == "RestoreStatus"
    return [("Key", name), ("LastModified", version.timestamp), ("ETag", version.etag),
            ("Size", len(version.body)), ("Owner", OWNER if with_owner else None),
            ("StorageClass", version.headers.get("x-amz-storage-class", "STANDARD")),
            ("RestoreStatus", restore_status(version) if with_restore else None)]


def list_versions(bucket, request):
    """All on one page."""
    prefix = request.query.get("prefix", "")
    fields = [("Name", request.bucket), ("Prefix", prefix), ("IsTruncated", False)]
    for key, versions in sorted(bucket.versions.items()):
        for version in reversed(versions) if key.startswith(prefix) else []:
            state = [("VersionId", version.id or "null"), ("IsLatest", version is versions[-1])]
            fields.append(("DeleteMarker", [("Key", key), *state]) if version.body is None else
                          ("Version", describe(key, version, True, request) + state))
    return document("ListVersionsResult", fields)


def list_objects(bucket, request, page_cap):
    """With a `page_cap` of 0 the page is empty, and truncated if anything follows."""
    query = request.query
    v2 = "list-type" in query
    prefix, delimiter = query.get("prefix", ""), query.get("delimiter")
    token = query.get("continuation-token")
    after = read_token(token) if token else query.get("start-after" if v2 else "marker", "")
    if not query.get("max-keys", "0").isdigit():
        raise S3Error(400, "InvalidArgument")
    asked = int(query.get("max-keys", 1000))

    entries = entries_after(bucket, prefix, delimiter, after, request)
    page = entries[:min(asked, page_cap)]
    truncated = asked > 0 and len(page) < len(entries)
    last = page[-1][0] if page else after

    def shown(name):
        return quote_plus(name, safe="/") if name and "encoding-type" in query else name

    fields = [("Name", request.bucket), ("Prefix", shown(prefix)), ("MaxKeys", asked),
              ("Delimiter", shown(delimiter) or None), ("IsTruncated", truncated),
              ("EncodingType", query.get("encoding-type"))]
    if v2:
        fields += [("KeyCount", len(page)), ("ContinuationToken", token),
                   ("NextContinuationToken", make_token(last) if truncated else None),
                   ("StartAfter", shown(query.get("start-after")))]
    else:
        needs_marker = truncated and (delimiter or not page)
        fields += [("Marker", shown(after)), ("NextMarker", shown(last) if needs_marker else None)]
    with_owner = not v2 or query.get("fetch-owner") == "true"
    fields += [("Contents", describe(shown(name), version, with_owner, request))
               for name, version in page if version]
    fields += [("CommonPrefixes", [("Prefix", shown(name))])
               for name, version in page if not version]
    return document("ListBucketResult", fields)
