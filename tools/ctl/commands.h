/* The commands of objcache-ctl. Each returns whether all went well, and has named what did not. */
#pragma once

#include "tools/ctl/options.h"

bool warm_run(const struct options *options);
bool purge_run(const struct options *options);
bool inspect_run(const struct options *options);
