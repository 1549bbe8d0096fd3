/* What the `read` or `write` list of a [client] covers. Each item is BUCKET/PREFIX, where the
 * bucket may be a glob and the prefix is plain bytes. Pure. */
#pragma once

#include "daemon/settings/settings.h"

/* `key` may also be the prefix of a listing. */
bool grants_cover(const struct settings_list *grants, struct text bucket, struct text key);

/* Whether the client may read or write anything at all in the bucket. */
bool grants_mention(const struct client_settings *client, struct text bucket);
