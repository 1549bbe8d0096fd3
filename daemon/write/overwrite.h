/* Keeps the cached bytes of an object from passing for those of the write that replaced it, when
 * the origin gives both the same ETag, size and modification time.
 *
 * Reads that overlap the write go by its note (write_note.h). For later ones, before the write is
 * acknowledged, the key's cached metadata is looked up in memory and on disk. If that has the new
 * ETag, and a HEAD shows no other difference either, the key is purged. With most origins that
 * takes two writes of the same bytes within a second, and a read in between.
 *
 * Until recovery has ended, the disk cannot be asked. The HEAD is then always sent, and the key is
 * purged unless its new modification time is later than the daemon's start. */
#pragma once

#include "daemon/request/target.h"

struct overwrite;

/* Whether the operation may replace an object's content. */
bool overwrite_applies_to(enum operation_id operation);

/* `size` is that of the new object, or UINT64_MAX if it is not known. */
struct overwrite *overwrite_new(const struct origin_settings *origin, struct text bucket,
                                struct text key, uint64_t size);

/* For before the origin can have the whole request. */
void overwrite_sending(struct overwrite *overwrite);

/* The headers and the body of a successful answer. */
void overwrite_note_reply(struct overwrite *overwrite, const struct headers *headers);
void overwrite_note_data(struct overwrite *overwrite, struct text data);

/* For when the origin has answered or failed, and the write's invalidation has ended. Frees the
 * overwrite, and then calls `done`, perhaps at once. It cannot be cancelled. */
void overwrite_finish(struct overwrite *overwrite, struct text failure, void (*done)(void *owner),
                      void *owner);

/* For a write that ends before the origin can have had all of it. Takes NULL too. */
void overwrite_free(struct overwrite *overwrite);
