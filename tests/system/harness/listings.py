"""ListObjects as a client sees it, on a raw socket."""

from urllib.parse import quote, unquote_plus, urlencode
from xml.etree import ElementTree


def query_of(v2=True, **parameters):
    """max_keys=1 becomes max-keys=1. A value of None is left out."""
    fields = {"list_type": 2 if v2 else None, **parameters}
    return urlencode({name.replace("_", "-"): value for name, value in fields.items()
                      if value is not None}, quote_via=quote)


class Page:
    def __init__(self, response):
        assert response.status == 200, response.body
        self.cache = response.cache
        self.root = ElementTree.fromstring(response.body)
        self.truncated = self.field("IsTruncated") == "true"
        self.token = self.field("NextContinuationToken")
        decode = unquote_plus if self.field("EncodingType") == "url" else str
        self.keys = [decode(key.text) for key in self.root.iterfind("{*}Contents/{*}Key")]
        self.folders = [decode(name.text)
                        for name in self.root.iterfind("{*}CommonPrefixes/{*}Prefix")]
        self.names = sorted(self.keys + self.folders)

    def field(self, name):
        return self.root.findtext("{*}" + name)


def ask(daemon, headers=None, **parameters):
    """The response, whatever its status. `daemon` may be a Connection too."""
    return daemon.get("", headers, query_of(**parameters))


def page(daemon, headers=None, **parameters):
    return Page(ask(daemon, headers, **parameters))


def folder(daemon, prefix, headers=None):
    return page(daemon, headers, prefix=prefix, delimiter="/")


def pages(daemon, **parameters):
    """Every page of a V2 listing."""
    found = [page(daemon, **parameters)]
    while found[-1].truncated:
        found.append(page(daemon, continuation_token=found[-1].token, **parameters))
    return found


def names(daemon, **parameters):
    return [name for each in pages(daemon, **parameters) for name in each.names]


def fill(origin, keys):
    keys = list(keys)
    for key in keys:
        origin.put(key, key.encode())
    return sorted(keys)


def numbered(prefix, count):
    return [f"{prefix}{number:05}" for number in range(count)]


def is_list(request):
    return request.operation.startswith("ListObjects")


def calls(origin):
    """What the origin was asked since the last look: LIST, GET or HEAD for each request."""
    return ["LIST" if is_list(request) else request.method for request in origin.forget()]
