/* Which bytes in the page cache have passed their checksums since they last came from the device.
 * Only those may go out by sendfile(), which sends whatever the pages hold.
 *
 * The kernel drops pages without telling us, and a page can hold bytes of several records. So
 * whatever may bring pages in says so here, and that cancels every check of the pieces around them.
 * Both tables are hashed, lossy and without locks: a collision, or a worker that dies in mid-read,
 * only costs more checks. */
#pragma once

#include "shm/place.h"

/* Checks are remembered for pieces of this size, counted from the start of a record. */
#define CHECKED_PIECE (64U * 1024)

struct checked;

/* Room for twice the pieces that `bytes` of page cache can hold. */
size_t checked_size(uint64_t bytes);
void checked_init(struct checked *checked, uint64_t bytes);

/* Around a read or write that may bring in pages. */
void checked_begin_io(struct checked *checked, struct place place, uint32_t length);
void checked_end_io(struct checked *checked, struct place place, uint32_t length);

/* Whether such I/O would probably cancel a check. Asking the page cache first avoids that. */
bool checked_is_near(const struct checked *checked, struct place place, uint32_t length);

/* Speeds up a checked_is_near() that follows after other work. */
void checked_prefetch(const struct checked *checked, struct place place);

/* Cancels the checks of these bytes. */
void checked_forget(struct checked *checked, struct place place, uint32_t length);

/* Names a piece as it is now. Take it before reading the piece, and add it if the bytes pass. */
uint64_t checked_token(struct checked *checked, struct place piece, uint32_t length);
void checked_add(struct checked *checked, uint64_t token);

/* Ask this after finding the piece's pages in memory, not before. */
bool checked_holds(const struct checked *checked, struct place piece, uint32_t length);
