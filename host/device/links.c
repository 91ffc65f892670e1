#include "host/device/links.h"

#include "host/device/nbd_netlink.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define TARGET_PREFIX "../nbd"
/* The udev rule reads a copy of the links in this folder. The ones in /dev are not reliable: udev
 * removes a link there when it handles the removal of the volume's previous device, even if a new
 * device has the link by then. */
#define UDEV_FOLDER "/run/defer-links"

struct link_name {
    char text[4 * NAME_BYTES];
};

static bool is_folder_name(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static struct link_name encode(const char *volume)
{
    static const char plain[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789#+-.:=@_";
    struct link_name name = {""};
    char *end = name.text;

    for (const char *at = volume; *at; at++) {
        if (strchr(plain, *at) && !is_folder_name(volume))
            *end++ = *at;
        else
            end += sprintf(end, "\\x%02x", (unsigned char)*at);
    }
    return name;
}

static int make_link(const char *folder, const char *name, const char *target)
{
    char path[sizeof UDEV_FOLDER + sizeof(struct link_name)];

    if (mkdir(folder, 0755) == 0)
        chmod(folder, 0755); /* whatever the umask */
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return symlink(target, path) == 0 || errno == EEXIST ? 0 : -errno;
}

int device_links_add(const struct device *device)
{
    struct link_name name = encode(device->volume);
    char target[32];
    int result;

    device_links_prune();
    snprintf(target, sizeof target, TARGET_PREFIX "%u", device->index);
    make_link(UDEV_FOLDER, name.text, target);
    result = make_link(DEVICE_LINKS_FOLDER, name.text, target);
    /* With a backslash, the plain name could be the encoded one of another volume. */
    if (result < 0 || strpbrk(device->volume, "/\\") || is_folder_name(device->volume))
        return result;
    return make_link(DEVICE_LINKS_FOLDER, device->volume, name.text);
}

static bool is_stale(int folder, const char *name, unsigned removed_index)
{
    struct link_name target = {""};
    struct device device;
    unsigned index;

    if (readlinkat(folder, name, target.text, sizeof target.text - 1) < 0)
        return false;
    if (strncmp(target.text, TARGET_PREFIX, strlen(TARGET_PREFIX)) != 0)
        return faccessat(folder, name, F_OK, 0) != 0;
    index = (unsigned)strtoul(target.text + strlen(TARGET_PREFIX), NULL, 10);
    return index == removed_index || !kernel_describe(index, &device) ||
           strcmp(encode(device.volume).text, name) != 0;
}

static void sweep(const char *path, unsigned index)
{
    DIR *folder = opendir(path);

    if (!folder)
        return;
    /* The second pass finds the plain names that the first has left dangling. */
    for (int pass = 0; pass < 2; pass++) {
        rewinddir(folder);
        for (struct dirent *entry; (entry = readdir(folder));) {
            if (is_stale(dirfd(folder), entry->d_name, index))
                unlinkat(dirfd(folder), entry->d_name, 0);
        }
    }
    closedir(folder);
}

void device_links_remove(unsigned index)
{
    sweep(UDEV_FOLDER, index);
    sweep(DEVICE_LINKS_FOLDER, index);
}

void device_links_prune(void)
{
    device_links_remove(KERNEL_ANY_INDEX);
}
