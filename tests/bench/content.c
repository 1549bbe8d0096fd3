#include "tests/bench/content.h"

#include <err.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

static unsigned char *pattern;

int content_init(void)
{
    int fd = memfd_create("pattern", MFD_CLOEXEC);
    if (fd < 0 || ftruncate(fd, 2 * CONTENT_PERIOD) != 0)
        err(1, "cannot create the pattern");
    pattern = mmap(NULL, 2 * CONTENT_PERIOD, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (pattern == MAP_FAILED)
        err(1, "cannot map the pattern");
    for (size_t i = 0; i < CONTENT_PERIOD; i++)
        pattern[i] = pattern[CONTENT_PERIOD + i] = (unsigned char)XXH3_64bits(&i, sizeof i);
    return fd;
}

bool content_find(struct text path, struct content *content)
{
    struct text rest = text_after(path, 1);
    text_split(&rest, '/');
    *content = (struct content){.seed = XXH3_64bits(path.data, path.length)};
    return rest.data && text_to_number(text_split(&rest, '/'), &content->size) && rest.length;
}

size_t content_position(const struct content *content, uint64_t offset)
{
    return (content->seed % CONTENT_PERIOD + offset) % CONTENT_PERIOD;
}

bool content_matches(const struct content *content, uint64_t offset, struct text bytes)
{
    assert(bytes.length <= CONTENT_PERIOD);
    return memcmp(pattern + content_position(content, offset), bytes.data, bytes.length) == 0;
}
