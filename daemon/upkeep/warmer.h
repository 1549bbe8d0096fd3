/* Upkeep of the metadata stores. */
#pragma once

/* Called in every worker. */
void warmer_start(void);
