/* A line with a URL, then NO_PROXY. What libcurl gets is no longer than that. */
#include <stdlib.h>

#include "http/proxy.h"
#include "io/buffer.h"
#include "tests/fuzz/fuzz.h"

FUZZ(input)
{
    struct buffer url = {0}, variable = {0};
    buffer_append_text(&url, fuzz_line(&input));
    buffer_append_text(&variable, TEXT("no_proxy="));
    buffer_append_text(&variable, input);
    setenv("http_proxy", "http://proxy.test", 1);
    setenv("https_proxy", "http://proxy.test", 1);
    unsetenv("NO_PROXY");
    putenv((char *)buffer_string(&variable)); /* setenv() would keep every value for good */
    struct proxy proxy = proxy_for(buffer_string(&url));
    assert(proxy.url && text_of(proxy.exceptions).length <= input.length);
    unsetenv("no_proxy");
    buffer_free(&url);
    buffer_free(&variable);
}
