#include "io/digest.h"

#include <endian.h>
#include <openssl/evp.h>
#include <xxhash.h>

#include "io/log.h"

struct digest digest_of(struct text text)
{
    static EVP_MD *sha256;
    uint64_t words[EVP_MAX_MD_SIZE / sizeof(uint64_t)];
    if (!sha256)
        sha256 = EVP_MD_fetch(NULL, "SHA256", NULL);
    if (!EVP_Digest(text.data, text.length, (unsigned char *)words, NULL, sha256, NULL))
        log_fatal("OpenSSL has no SHA-256");
    return (struct digest){le64toh(words[0]), le64toh(words[1])};
}

uint64_t digest_hash(struct digest digest, uint64_t seed)
{
    return XXH3_64bits_withSeed(&digest, sizeof digest, seed);
}
