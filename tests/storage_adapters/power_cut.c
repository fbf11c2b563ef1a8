/* Preloaded into a writer, this keeps in the folder $DISK what a power cut would leave: each file
 * as it was at its last sync. With $DIE_AT_SYNC set, the process dies in place of syncing. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static void on_disk(char *copy, const char *path) {
    snprintf(copy, PATH_MAX, "%s/%s", getenv("DISK"), basename(path));
}

int fsync(int file) {
    char link[64], path[PATH_MAX] = {0}, copy[PATH_MAX], block[65536];
    struct stat status;
    if (getenv("DIE_AT_SYNC")) _exit(9);
    if (fstat(file, &status) || !S_ISREG(status.st_mode)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0) abort();
    on_disk(copy, path);
    int out = open(copy, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    ssize_t count;
    for (off_t at = 0; (count = pread(file, block, sizeof block, at)) > 0; at += count)
        if (write(out, block, count) != count) abort();
    return close(out);
}

int fdatasync(int file) { return fsync(file); }

int unlink(const char *path) {
    int (*real)(const char *) = dlsym(RTLD_NEXT, "unlink");
    char copy[PATH_MAX];
    on_disk(copy, path);
    real(copy);
    return real(path);
}
