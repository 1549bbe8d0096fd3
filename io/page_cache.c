#include "io/page_cache.h"

#include <sys/mman.h>
#include <unistd.h>

#include "io/testing.h"

#define SYSCALL_CACHESTAT 451 /* from Linux 6.5; the same on every architecture that we run on */
#define PAGE_BY_PAGE_MAX (32 * KIB)

void page_cache_close(struct page_cache_view *view)
{
    if (view->mapping)
        munmap(view->mapping, view->mapped);
    *view = (struct page_cache_view){0};
}

static bool map_up_to(struct page_cache_view *view, int fd, size_t end)
{
    if (end <= view->mapped)
        return true;
    page_cache_close(view);
    void *mapping = mmap(NULL, 2 * end, PROT_NONE, MAP_SHARED, fd, 0);
    if (mapping != MAP_FAILED)
        *view = (struct page_cache_view){mapping, 2 * end};
    return view->mapping != NULL;
}

static bool are_all_read(struct page_cache_view *view, int fd, size_t start, size_t end,
                         size_t page)
{
    unsigned char pages[PAGE_CACHE_QUESTION_MAX / (4 * KIB) + 1], all = 1;
    if (!map_up_to(view, fd, end) || mincore(view->mapping + start, end - start, pages) != 0)
        return false;
    for (size_t i = 0; i < (end - start) / page; i++)
        all &= pages[i];
    return all;
}

/* -1 where the kernel cannot tell. */
static int64_t count_present(int fd, uint64_t start, uint64_t end)
{
    static bool refused;
    uint64_t range[2] = {start, end - start}, counts[5];
    refused = refused || testing_flag("no_cachestat") ||
              syscall(SYSCALL_CACHESTAT, fd, range, counts, 0) != 0;
    return refused ? -1 : (int64_t)counts[0];
}

/* mincore() looks up each page, which is a fifth of the cost of sending them. cachestat() counts
 * whole folios, but also those still being read. Reads end roughly in order, so it is enough to
 * ask mincore() about the last. */
bool page_cache_holds(struct page_cache_view *view, int fd, uint64_t offset, size_t length)
{
    assert(length > 0 && length <= PAGE_CACHE_QUESTION_MAX);
    size_t page = (size_t)getpagesize();
    size_t start = offset / page * page, end = roundup(offset + length, page);
    int64_t present = length > PAGE_BY_PAGE_MAX ? count_present(fd, start, end) : -1;
    if (present < 0)
        return are_all_read(view, fd, start, end, page);
    return (size_t)present == (end - start) / page && are_all_read(view, fd, end - page, end, page);
}
