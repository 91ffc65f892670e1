#include "host/socket_group.h"

#include "base/diag.h"
#include "base/io/os.h"

#include <errno.h>
#include <grp.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool find_group(const struct conf_node *node, gid_t *group, struct failure *failure)
{
    const struct group *entry = getgrnam(node->nbd_group);
    char *end;
    unsigned long long number = strtoull(node->nbd_group, &end, 10);

    *group = entry ? entry->gr_gid : (gid_t)number;
    return entry || (*end == '\0' && number < (gid_t)-1) ||
           FAIL(failure,
                "`nbd_group` of %s: this host has no group \"%s\"; add it, or correct the name",
                node->name, node->nbd_group);
}

bool socket_group_is_here(const struct conf_node *node)
{
    char host[256] = "";

    gethostname(host, sizeof host - 1);
    if (strcmp(host, node->name) != 0)
        host[strcspn(host, ".")] = '\0';
    return strcmp(host, node->name) == 0 || address_is_local(&node->address);
}

bool socket_group_check(const struct conf_node *node, struct failure *failure)
{
    gid_t group;

    return !node->nbd_group[0] || !socket_group_is_here(node) || find_group(node, &group, failure);
}

static bool give(const char *path, const struct conf_node *node, gid_t group, mode_t mode,
                 struct failure *failure)
{
    return (lchown(path, (uid_t)-1, group) == 0 && chmod(path, mode) == 0) ||
           FAIL(failure, "`nbd_group`: cannot give %s to group %s: %s%s", path, node->nbd_group,
                strerror(errno),
                errno == EPERM ? "; the daemon must be in that group, or have CAP_CHOWN" : "");
}

bool socket_group_prepare(const struct conf_node *node, gid_t *group, struct failure *failure)
{
    char path[sizeof node->nbd.host];

    *group = (gid_t)-1;
    if (!node->nbd_group[0])
        return true;
    if (!find_group(node, group, failure))
        return false;
    text_copy(path, sizeof path, node->nbd.host);
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        char after = slash[1];

        /* Create the folder durably, because the log may be put in it. If that fails, listening
         * reports the error. */
        slash[1] = '\0';
        if (access(path, F_OK) != 0 && os_make_parents(path) == 0 &&
            !give(path, node, *group, 0710, failure)) {
            rmdir(path);
            return false;
        }
        slash[1] = after;
    }
    return true;
}

static void warn_of_closed_folders(struct io *io, const struct conf_node *node, gid_t group)
{
    char path[PATH_MAX];
    struct stat status;

    if (!realpath(node->nbd.host, path))
        return;
    for (char *slash; (slash = strrchr(path, '/')) && slash != path;) {
        *slash = '\0';
        if (stat(path, &status) == 0 &&
            !(status.st_mode & (status.st_gid == group ? S_IXGRP : S_IXOTH)))
            diag(io, DIAG_WARNING,
                 "`nbd_group`: the mode of %s keeps group %s from the socket; give the group that "
                 "folder with `chgrp` and `chmod g+x`, or put the socket elsewhere",
                 path, node->nbd_group);
    }
}

bool socket_group_apply(struct io *io, const struct conf_node *node, gid_t group,
                        struct failure *failure)
{
    if (!node->nbd_group[0])
        return true;
    warn_of_closed_folders(io, node, group);
    return give(node->nbd.host, node, group, 0660, failure);
}
