/* Asks whether bytes of a file are in the page cache, so that sendfile() will not wait for them. */
#pragma once

#include "io/base.h"

#define PAGE_CACHE_QUESTION_MAX (4 * MIB)

/* One for each open file, zeroed at first. */
struct page_cache_view {
    char *mapping; /* never touched: mincore() needs an address to ask about */
    size_t mapped;
};

bool page_cache_holds(struct page_cache_view *view, int fd, uint64_t offset, size_t length);

/* Before the file is closed, as the mapping would keep it open. */
void page_cache_close(struct page_cache_view *view);
