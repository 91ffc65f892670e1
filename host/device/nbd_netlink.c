#include "host/device/nbd_netlink.h"

#include "nbd/protocol.h"

#include <errno.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <unistd.h>

struct request {
    struct nl_sock *socket;
    struct nl_msg *message;
    int result;
    unsigned index; /* from the reply */
};

static int take_reply(struct nl_msg *message, void *context)
{
    struct nlattr *index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);

    if (index)
        ((struct request *)context)->index = nla_get_u32(index);
    return NL_OK;
}

/* Keeps the kernel's errno, because libnl maps many different errors to the same code. */
static int take_error(struct sockaddr_nl *sender, struct nlmsgerr *error, void *context)
{
    (void)sender;
    ((struct request *)context)->result = error->error;
    return NL_STOP;
}

/* Call request_end() even if it fails. */
static bool request_begin(struct request *request, uint8_t command, unsigned index)
{
    int family;

    *request =
        (struct request){.socket = nl_socket_alloc(), .message = nlmsg_alloc(), .result = -ENOSYS};
    ASSERT(request->socket && request->message);
    if (genl_connect(request->socket) < 0 ||
        (family = genl_ctrl_resolve(request->socket, NBD_GENL_FAMILY_NAME)) < 0)
        return false;
    genlmsg_put(request->message, NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, 0);
    if (index != KERNEL_ANY_INDEX)
        nla_put_u32(request->message, NBD_ATTR_INDEX, index);
    request->result = 0;
    return true;
}

/* Sends the request unless it has already failed, and frees it. */
static int request_end(struct request *request)
{
    nl_socket_modify_cb(request->socket, NL_CB_VALID, NL_CB_CUSTOM, take_reply, request);
    nl_socket_modify_err_cb(request->socket, NL_CB_CUSTOM, take_error, request);
    if (request->result == 0 && (nl_send_auto(request->socket, request->message) < 0 ||
                                 nl_wait_for_ack(request->socket) < 0))
        request->result = request->result ? request->result : -EIO;
    nlmsg_free(request->message);
    nl_socket_free(request->socket);
    return request->result;
}

static void put_label(struct request *request, const struct device *device)
{
    char label[DEVICE_LABEL_BYTES];

    device_write_label(device, label);
    nla_put_string(request->message, NBD_ATTR_BACKEND_IDENTIFIER, label);
}

static void put_socket(struct request *request, int descriptor)
{
    struct nlattr *list = nla_nest_start(request->message, NBD_ATTR_SOCKETS);
    struct nlattr *item = nla_nest_start(request->message, NBD_SOCK_ITEM);

    nla_put_u32(request->message, NBD_SOCK_FD, (uint32_t)descriptor);
    nla_nest_end(request->message, item);
    nla_nest_end(request->message, list);
}

static void put_reconnect_timeout(struct request *request, uint64_t timeout_ms)
{
    nla_put_u64(request->message, NBD_ATTR_DEAD_CONN_TIMEOUT, round_up(timeout_ms, 1000) / 1000);
}

static int make_dead_socket(void)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -errno;
    close(ends[1]);
    return ends[0];
}

bool kernel_has_driver(void)
{
    struct request request;
    bool is_there = request_begin(&request, NBD_CMD_STATUS, KERNEL_ANY_INDEX);

    request.result = -ECANCELED;
    request_end(&request);
    return is_there;
}

int kernel_create(struct device *device, bool read_only, uint64_t timeout_ms)
{
    uint64_t flags = NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA |
                     (read_only ? NBD_IS_READ_ONLY : NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES);
    struct request request;
    int socket = make_dead_socket(), result;

    if (socket < 0)
        return socket;
    if (request_begin(&request, NBD_CMD_CONNECT, device->index)) {
        nla_put_u64(request.message, NBD_ATTR_SIZE_BYTES, device->size);
        nla_put_u64(request.message, NBD_ATTR_BLOCK_SIZE_BYTES, KERNEL_SECTOR_BYTES);
        nla_put_u64(request.message, NBD_ATTR_SERVER_FLAGS, flags);
        nla_put_u64(request.message, NBD_ATTR_TIMEOUT, 0);
        put_reconnect_timeout(&request, timeout_ms);
        put_label(&request, device);
        put_socket(&request, socket);
    }
    result = request_end(&request);
    close(socket);
    if (result == 0)
        device->index = request.index;
    return result;
}

/* Call end_reconfigure() even if this fails. The label is also checked here, because the kernel
 * skips its own check on a device that has no label. */
static bool begin_reconfigure(struct request *request, const struct device *device)
{
    if (request_begin(request, NBD_CMD_RECONFIGURE, device->index))
        put_label(request, device);
    if (!kernel_is_there(device))
        request->result = -ENODEV;
    return request->result == 0;
}

/* The kernel returns EINVAL both for a wrong label and for a device that is down. */
static int end_reconfigure(struct request *request)
{
    int result = request_end(request);

    return result == -EINVAL ? -ENODEV : result;
}

bool kernel_may_configure(const struct device *device)
{
    struct request request;

    begin_reconfigure(&request, device);
    return end_reconfigure(&request) != -EPERM;
}

int kernel_reconnect(const struct device *device, int socket)
{
    struct request request;

    if (begin_reconfigure(&request, device))
        put_socket(&request, socket);
    return end_reconfigure(&request);
}

int kernel_requeue(const struct device *device)
{
    int socket = make_dead_socket(), result;

    if (socket < 0)
        return socket;
    result = kernel_reconnect(device, socket);
    close(socket);
    return result;
}

int kernel_set_reconnect_timeout(const struct device *device, uint64_t timeout_ms)
{
    struct request request;

    if (begin_reconfigure(&request, device))
        put_reconnect_timeout(&request, timeout_ms);
    return end_reconfigure(&request);
}

int kernel_resize(const struct device *device)
{
    struct request request;

    if (begin_reconfigure(&request, device))
        nla_put_u64(request.message, NBD_ATTR_SIZE_BYTES, device->size);
    return end_reconfigure(&request);
}

int kernel_disconnect(const struct device *device)
{
    struct request request;
    int result;

    if (!kernel_is_there(device))
        return -ENODEV;
    request_begin(&request, NBD_CMD_DISCONNECT, device->index);
    result = request_end(&request);
    if (result == 0)
        kernel_set_timer(device->index, false);
    return result;
}
