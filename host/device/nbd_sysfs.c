#include "host/device/nbd_sysfs.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SHORT_TIMER_MS "3000"
#define USUAL_TIMER_MS "30000"

bool kernel_parse_path(const char *path, unsigned *index)
{
    static const char prefix[] = "/dev/nbd";
    size_t length = strlen(prefix), digits;

    if (strncmp(path, prefix, length) != 0)
        return false;
    digits = strspn(path + length, "0123456789");
    *index = (unsigned)strtoul(path + length, NULL, 10);
    return digits >= 1 && digits <= 6 && path[length + digits] == '\0';
}

struct kernel_path kernel_path(unsigned index)
{
    struct kernel_path path;

    snprintf(path.text, sizeof path.text, "/dev/nbd%u", index);
    return path;
}

static int open_attribute(unsigned index, const char *name, int mode)
{
    char path[64];

    snprintf(path, sizeof path, "/sys/block/nbd%u/%s", index, name);
    return open(path, mode | O_CLOEXEC);
}

static bool read_attribute(unsigned index, const char *name, char *text, size_t capacity)
{
    int descriptor = open_attribute(index, name, O_RDONLY);
    ssize_t length = descriptor < 0 ? -1 : read(descriptor, text, capacity - 1);

    if (descriptor >= 0)
        close(descriptor);
    text[length > 0 ? length - 1 : 0] = '\0'; /* at its newline */
    return length > 0;
}

static void write_attribute(unsigned index, const char *name, const char *text)
{
    int descriptor = open_attribute(index, name, O_WRONLY);

    if (descriptor < 0)
        return;
    dprintf(descriptor, "%s", text);
    close(descriptor);
}

/* Sums the attribute's numeric fields that the bit mask `fields` selects. */
static uint64_t sum_attribute(unsigned index, const char *name, uint32_t fields)
{
    char text[512], *rest = text;
    uint64_t sum = 0;

    read_attribute(index, name, text, sizeof text);
    for (; fields; fields >>= 1)
        sum += strtoull(rest, &rest, 10) * (fields & 1);
    return sum;
}

/* The serial is the inode number of the label's file. The kernel creates that file anew for each
 * device, and sysfs inode numbers only increase. */
static uint64_t read_serial(unsigned index)
{
    int descriptor = open_attribute(index, "backend", O_RDONLY);
    struct stat status = {0};

    if (descriptor < 0)
        return 0;
    fstat(descriptor, &status);
    close(descriptor);
    return status.st_ino;
}

bool kernel_describe(unsigned index, struct device *device)
{
    char label[DEVICE_LABEL_BYTES + 1], sectors[32];

    if (!read_attribute(index, "backend", label, sizeof label) || !device_read_label(device, label))
        return false;
    read_attribute(index, "size", sectors, sizeof sectors);
    device->index = index;
    device->size = strtoull(sectors, NULL, 10) * KERNEL_SECTOR_BYTES;
    device->serial = read_serial(index);
    return device->serial != 0;
}

bool kernel_is_there(const struct device *device)
{
    char wanted[DEVICE_LABEL_BYTES], label[DEVICE_LABEL_BYTES + 1];

    device_write_label(device, wanted);
    return read_attribute(device->index, "backend", label, sizeof label) &&
           strcmp(label, wanted) == 0;
}

bool kernel_has_requests(unsigned index)
{
    return sum_attribute(index, "inflight", 1 << 0 | 1 << 1) > 0;
}

uint64_t kernel_count_ended(unsigned index)
{
    /* Reads, writes, discards and flushes. */
    return sum_attribute(index, "stat", 1 << 0 | 1 << 4 | 1 << 11 | 1 << 15);
}

void kernel_announce(unsigned index)
{
    write_attribute(index, "uevent", "change");
}

bool kernel_is_busy(unsigned index)
{
    char pid[32];

    return read_attribute(index, "pid", pid, sizeof pid);
}

size_t kernel_list(struct device found[DEVICES_MAX])
{
    DIR *folder = opendir("/sys/block");
    size_t count = 0;

    for (struct dirent *entry; folder && count < DEVICES_MAX && (entry = readdir(folder));) {
        if (strncmp(entry->d_name, "nbd", 3) == 0)
            count += kernel_describe((unsigned)strtoul(entry->d_name + 3, NULL, 10), &found[count]);
    }
    if (folder)
        closedir(folder);
    return count;
}

/* Uses sysfs, because a timeout set through netlink also closes the socket when a request is
 * slow. */
void kernel_set_timer(unsigned index, bool is_short)
{
    write_attribute(index, "queue/io_timeout", is_short ? SHORT_TIMER_MS : USUAL_TIMER_MS);
}
