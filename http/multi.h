/* Drives libcurl's multi-socket interface from the ring. For transfer.c. */
#pragma once

#include <curl/curl.h>

/* The process's handle, made at the first call. `finished` is called for each transfer that ends,
 * outside libcurl. */
CURLM *multi_handle(void (*finished)(CURL *easy, CURLcode code));
