/* Stands in for libFuzzer: gives a target each file that is named, once. */
#include <stdio.h>
#include <sys/stat.h>

#include "tests/fuzz/fuzz.h"

static void replay(const char *path)
{
    struct stat status;
    FILE *file = fopen(path, "rb");
    if (!file || fstat(fileno(file), &status) != 0) {
        perror(path);
        exit(EXIT_FAILURE);
    }
    /* Of the exact size, so that ASan sees a read past the end. */
    uint8_t *input = base_zeroed(MAX((size_t)status.st_size, 1));
    size_t size = fread(input, 1, (size_t)status.st_size, file);
    fclose(file);
    LLVMFuzzerTestOneInput(input, size);
    free(input);
}

int main(int count, char **arguments)
{
    for (int i = 1; i < count; i++)
        replay(arguments[i]);
    printf("%s: %d inputs\n", arguments[0], count - 1);
    return count > 1 ? EXIT_SUCCESS : EXIT_FAILURE;
}
