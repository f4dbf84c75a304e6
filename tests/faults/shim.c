/* Preloaded into the daemon, this gives its disks the slow faults that a loop device lacks.
 *
 * The test steers it with files in the folder $FAULTS:
 *   DEV-INO        "OFFSET MILLISECONDS": a read of that byte of that file holds up the whole device
 *                  for so long, and then fails. A write there cures it, and deletes this file.
 *   DEV-INO.tries  gains a byte as each such read begins.
 *   DEV.slow       "MILLISECONDS": each read of that device takes so long.
 *   DEV.asleep     "MILLISECONDS": the next call on that device holds it up for so long, and deletes this file.
 *   slow-trees     "BYTES_PER_SECOND": files named `tree...` are written no faster.
 *   slow-commits   "MILLISECONDS": a flush takes so long if a file on its device has grown since the last.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { MOST_DEVICES = 64 };

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;
static struct device { dev_t number; pthread_mutex_t busy; atomic_bool has_grown; } devices[MOST_DEVICES];
static int device_count;

static struct device *find_device(dev_t number) {
    pthread_mutex_lock(&table_lock);
    int at = 0;
    while (at < device_count && devices[at].number != number) at++;
    if (at == MOST_DEVICES) abort();
    if (at == device_count) {
        devices[device_count++].number = number;
        pthread_mutex_init(&devices[at].busy, NULL);
    }
    pthread_mutex_unlock(&table_lock);
    return &devices[at];
}

static void pause_for(long long milliseconds) {
    struct timespec left = {milliseconds / 1000, milliseconds % 1000 * 1000000};
    while (nanosleep(&left, &left) != 0) {}
}

/* Returns how many numbers the file holds. */
static int read_numbers(const char *path, long long *first, long long *second) {
    FILE *file = fopen(path, "re");
    if (!file) return 0;
    int count = fscanf(file, "%lld %lld", first, second);
    fclose(file);
    return count;
}

static void count_try(const char *mark) {
    char path[PATH_MAX + sizeof ".tries"];
    snprintf(path, sizeof path, "%s.tries", mark);
    int fd = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644);
    if (fd < 0 || write(fd, ".", 1) != 1) abort();
    close(fd);
}

/* Returns the number in the device's file with that ending, or 0. */
static long long delay_of(dev_t device, const char *ending, bool is_for_once) {
    char path[PATH_MAX];
    long long milliseconds, unused;
    snprintf(path, sizeof path, "%s/%llu.%s", getenv("FAULTS"), (unsigned long long)device, ending);
    if (read_numbers(path, &milliseconds, &unused) != 1) return 0;
    if (is_for_once) unlink(path);
    return milliseconds;
}

/* Waits for the device to be free. Returns whether it serves the request. */
static bool serves(int fd, off64_t start, size_t len, bool is_write) {
    struct stat file;
    if (fstat(fd, &file) != 0 || !S_ISREG(file.st_mode)) return true;
    char mark[PATH_MAX];
    snprintf(mark, sizeof mark, "%s/%llu-%llu", getenv("FAULTS"), (unsigned long long)file.st_dev,
             (unsigned long long)file.st_ino);
    pthread_mutex_t *busy = &find_device(file.st_dev)->busy;
    pthread_mutex_lock(busy);
    long long delay = delay_of(file.st_dev, "asleep", true) + (is_write ? 0 : delay_of(file.st_dev, "slow", false));
    if (delay > 0) pause_for(delay);
    long long bad, milliseconds;
    bool is_hit = read_numbers(mark, &bad, &milliseconds) == 2 && start <= bad && bad - start < (long long)len;
    if (is_hit && is_write) {
        unlink(mark);
    } else if (is_hit) {
        count_try(mark);
        pause_for(milliseconds);
    }
    pthread_mutex_unlock(busy);
    return is_write || !is_hit;
}

static void slow_down_tree(int fd, size_t len) {
    char path[PATH_MAX], target[PATH_MAX] = {0};
    long long rate, unused;
    snprintf(path, sizeof path, "%s/slow-trees", getenv("FAULTS"));
    if (read_numbers(path, &rate, &unused) != 1) return;
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    if (readlink(path, target, sizeof target - 1) > 0 && strstr(target, "/tree")) pause_for(len * 1000 / rate);
}

static void note_growth(int fd, off64_t end) {
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode) && end > file.st_size) find_device(file.st_dev)->has_grown = true;
}

static void slow_down_commit(int fd) {
    char path[PATH_MAX];
    long long milliseconds, unused;
    struct stat file;
    snprintf(path, sizeof path, "%s/slow-commits", getenv("FAULTS"));
    if (read_numbers(path, &milliseconds, &unused) != 1 || fstat(fd, &file) != 0) return;
    if (atomic_exchange(&find_device(file.st_dev)->has_grown, false)) pause_for(milliseconds);
}

ssize_t pread64(int fd, void *into, size_t len, off64_t start) {
    ssize_t (*real)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    if (serves(fd, start, len, false)) return real(fd, into, len, start);
    errno = EIO;
    return -1;
}

ssize_t pwrite64(int fd, const void *from, size_t len, off64_t start) {
    ssize_t (*real)(int, const void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pwrite64");
    slow_down_tree(fd, len);
    note_growth(fd, start + len);
    serves(fd, start, len, true);
    return real(fd, from, len, start);
}

int fdatasync(int fd) {
    int (*real)(int) = dlsym(RTLD_NEXT, "fdatasync");
    slow_down_commit(fd);
    serves(fd, 0, 0, true);
    return real(fd);
}
