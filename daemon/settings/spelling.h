/* Compares what was typed with the words that we know. Letter case never matters, and '-' is '_'.
 */
#pragma once

#include "io/text.h"

#define SPELLING_FAR SIZE_MAX

bool spelling_same(struct text typed, const char *word);

/* The number of slips between the two, or SPELLING_FAR if the word cannot have been meant. */
size_t spelling_distance(struct text typed, const char *word);
