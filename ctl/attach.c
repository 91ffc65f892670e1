/*
 * `deferctl attach`: creates a kernel device with a dead socket. deferd then adopts the device, in
 * the same way as after a restart.
 */
#include "ctl/common/cluster_status.h"
#include "ctl/common/unit_name.h"
#include "ctl/ctl.h"
#include "host/device/crash_guard.h"
#include "host/device/links.h"
#include "host/device/nbd_netlink.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    POLL_MS = 20,
    SLOW_POLL_MS = 250,
    ANSWER_MS = 10000,
    ADOPT_MS = 10000,
};

struct attach {
    struct admin_client *admin;
    const struct conf_node *node;
    struct device device;
    bool read_only, is_unit;
    struct failure failure;
};

/* Returns the reply's result, and copies the reply's text to `attach->failure`. */
static int ask(struct attach *attach, enum message_type type, const char *argument, char **text)
{
    struct query query;
    int result;

    query_start(&query, attach->admin, attach->node, type, argument);
    result = admin_client_wait(attach->admin, &query, 1, ANSWER_MS) ? query.result : -ENOTCONN;
    if (result == -ENOTCONN)
        failure_set(&attach->failure, "no answer from deferd %s at %s (%s); start it first",
                    attach->node->name, attach->node->address.text,
                    query.is_done ? query.text : "it is silent");
    else
        failure_set(&attach->failure, "%s", query.text);
    *text = query.text;
    query.text = NULL;
    query_free(&query);
    return result;
}

static bool read_offer(struct attach *attach, char *text)
{
    attach->device.size = strtoull(text, &text, 10);
    attach->read_only = strncmp(text, " ro ", 4) == 0;
    if (strlen(text) < 4 || !device_read_label(&attach->device, text + 4))
        return FAIL(&attach->failure, "deferd is of another release");
    return attach->device.size >= 512 || FAIL(&attach->failure, "it is smaller than a sector");
}

/* Waits until deferd can serve the volume. At boot, the server or a recovery may take a while.
 * Nothing would restart a failed systemd unit. So a unit waits for as long as deferd says to retry,
 * and for `io_timeout` while deferd is restarting. */
static bool await_offer(struct attach *attach, const char *volume)
{
    uint64_t since_ms = io_now_ms(attach->admin->io),
             timeout_ms = attach->admin->conf->io_timeout_ms;
    bool has_said = false;

    for (;;) {
        char *text;
        int result = ask(attach, MESSAGE_ATTACH, volume, &text);
        uint64_t waited_ms = io_now_ms(attach->admin->io) - since_ms;
        bool is_good = result == 0 && read_offer(attach, text);

        free(text);
        if (attach->is_unit && result == -EAGAIN)
            timeout_ms = waited_ms + attach->admin->conf->io_timeout_ms;
        if ((result != -EAGAIN && !(attach->is_unit && result == -ENOTCONN)) ||
            waited_ms >= timeout_ms)
            return is_good;
        if (waited_ms >= 1000 && !has_said)
            fprintf(stderr, "deferctl: waiting, because %s\n", attach->failure.text);
        has_said |= waited_ms >= 1000;
        admin_client_wait(attach->admin, NULL, 0, has_said ? SLOW_POLL_MS : POLL_MS);
    }
}

static int result_of(const char *state)
{
    if (strcmp(state, "ok") == 0)
        return 0;
    if (strcmp(state, "waiting") == 0)
        return -EAGAIN;
    return strcmp(state, "failed") == 0 ? -ENODEV : -EIO;
}

/* Returns 0 if deferd is serving the device, and -ENOENT if it does not know it. */
static int check_service(struct attach *attach)
{
    json_t *status, *device;
    struct kernel_path path = kernel_path(attach->device.index);
    char *text;
    int result = ask(attach, MESSAGE_STATUS, "", &text);
    size_t i;

    status = result == 0 ? json_loads(text, 0, NULL) : NULL;
    free(text);
    if (result < 0)
        return result;
    failure_set(&attach->failure, "deferd %s does not see %s; it must run on this host",
                attach->node->name, path.text);
    result = -ENOENT;
    json_array_foreach (json_object_get(json_object_get(status, "node"), "devices"), i, device) {
        const char *state = status_json_text(device, "state");

        if (strcmp(status_json_text(device, "path"), path.text) != 0)
            continue;
        failure_set(&attach->failure, "%s is %s: %s", path.text, state,
                    status_json_text(device, "advice"));
        result = result_of(state);
    }
    json_decref(status);
    return result;
}

static int await_service(struct attach *attach)
{
    uint64_t deadline_ms = io_now_ms(attach->admin->io) + ADOPT_MS;
    int result;

    while (((result = check_service(attach)) == -EAGAIN || result == -ENOENT) &&
           io_now_ms(attach->admin->io) < deadline_ms)
        admin_client_wait(attach->admin, NULL, 0, POLL_MS);
    return result;
}

/* Looks for a device that already has the volume, and returns the same codes as check_service().
 * Two devices on one volume would have separate page caches, so a second is created only if the
 * user names it. A detached or failed device keeps its label while it is open, and is skipped. */
static int find_existing(struct attach *attach)
{
    struct device *wanted = &attach->device, found[DEVICES_MAX];
    unsigned named = wanted->index;

    for (size_t i = 0, count = kernel_list(found); i < count; i++) {
        int result;

        if (found[i].volume_id != wanted->volume_id || strcmp(found[i].node, wanted->node) != 0 ||
            (named != KERNEL_ANY_INDEX && named != found[i].index))
            continue;
        wanted->index = found[i].index;
        result = check_service(attach);
        if (result == -EAGAIN)
            result = await_service(attach);
        if (result != -ENOENT && result != -ENODEV)
            return result;
    }
    wanted->index = named;
    return -ENOENT;
}

/* Consumes any unreported writeback error. The kernel keeps one even from the previous device with
 * this index, and would report it to the first fsync on the new device. */
static void forget_old_error(unsigned index)
{
    int descriptor = open(kernel_path(index).text, O_RDONLY | O_CLOEXEC);

    if (descriptor < 0)
        return;
    sync_file_range(descriptor, 0, 1, SYNC_FILE_RANGE_WAIT_BEFORE);
    close(descriptor);
}

static bool create(struct attach *attach)
{
    struct device *device = &attach->device, made;
    uint64_t timeout_ms = attach->admin->conf->io_timeout_ms;
    /* udev reads the new device at once. That read must not time out before deferd connects. */
    int result = kernel_create(device, attach->read_only, timeout_ms + ADOPT_MS);
    char identity[48], *text = NULL;
    bool is_served;

    if (result == -EPERM)
        return FAIL(&attach->failure, "it needs CAP_SYS_ADMIN; run it as root");
    if (result == -EBUSY)
        return FAIL(&attach->failure, "that device is in use; name none, and a free one is taken");
    if (result < 0)
        return FAIL(&attach->failure, "%s; see `dmesg`", strerror(-result));
    if (!kernel_describe(device->index, &made))
        return FAIL(&attach->failure,
                    "the kernel shows no label on /dev/nbd%u, which needs Linux 5.14 and /sys; "
                    "remove it with `nbd-client -d`",
                    device->index);
    kernel_set_timer(device->index, true); /* an older deferd does not set it */
    device_links_remove(device->index);
    snprintf(identity, sizeof identity, "%u %" PRIu64, device->index, made.serial);
    is_served = ask(attach, MESSAGE_ADOPT, identity, &text) == 0 && await_service(attach) == 0;
    free(text);
    if (!is_served) {
        device_guard_disconnect(device, false);
        device_links_remove(device->index);
        return false;
    }
    kernel_set_reconnect_timeout(device, timeout_ms);
    forget_old_error(device->index);
    return true;
}

static bool find_or_create(struct attach *attach)
{
    int result = find_existing(attach);

    if (result == -ENOENT ? !create(attach) : result < 0)
        return false;
    result = device_links_add(&attach->device);
    if (result < 0)
        fprintf(stderr, "deferctl: warning: cannot make its link in " DEVICE_LINKS_FOLDER ": %s\n",
                strerror(-result));
    kernel_announce(attach->device.index);
    return true;
}

int ctl_attach(struct invocation *call)
{
    struct unit_name instance = unit_name_volume(call->arguments[0], &call->conf);
    const char *volume = call->unit ? instance.text : call->arguments[0];
    struct attach attach = {.admin = &call->admin,
                            .node = cli_find_client(&call->cli, &call->conf, call->name),
                            .device.index = KERNEL_ANY_INDEX,
                            .is_unit = call->unit};

    if (!conf_find_volume(&call->conf, volume))
        cli_misuse(&call->cli, "the config has no volume \"%s\"", volume);
    if (call->argument_count > 1 && !kernel_parse_path(call->arguments[1], &attach.device.index))
        cli_misuse(&call->cli, "\"%s\" is not a device like /dev/nbd0", call->arguments[1]);
    if (!kernel_has_driver())
        return cli_fail(&call->cli,
                        "cannot attach %s: the kernel's nbd driver is not loaded; run `modprobe "
                        "nbd`, on the host and outside any network namespace",
                        volume);
    if (!await_offer(&attach, volume) || !find_or_create(&attach))
        return cli_fail(&call->cli, "cannot attach %s: %s", volume, attach.failure.text);
    printf("/dev/nbd%u\n", attach.device.index);
    return 0;
}
