#include "host/device/nbd_netlink.h"

#include "nbd/protocol.h"

#include <errno.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>
#include <unistd.h>

struct order {
    struct nl_sock *socket;
    struct nl_msg *message;
    int result;
    unsigned index; /* from the answer */
};

static int take_answer(struct nl_msg *message, void *context)
{
    struct nlattr *index = nlmsg_find_attr(nlmsg_hdr(message), GENL_HDRLEN, NBD_ATTR_INDEX);

    if (index)
        ((struct order *)context)->index = nla_get_u32(index);
    return NL_OK;
}

/* libnl's own codes lose the difference between many errors. */
static int take_error(struct sockaddr_nl *sender, struct nlmsgerr *error, void *context)
{
    (void)sender;
    ((struct order *)context)->result = error->error;
    return NL_STOP;
}

/* Call order_end() even if it fails. */
static bool order_begin(struct order *order, uint8_t command, unsigned index)
{
    int family;

    *order =
        (struct order){.socket = nl_socket_alloc(), .message = nlmsg_alloc(), .result = -ENOSYS};
    ASSERT(order->socket && order->message);
    if (genl_connect(order->socket) < 0 ||
        (family = genl_ctrl_resolve(order->socket, NBD_GENL_FAMILY_NAME)) < 0)
        return false;
    genlmsg_put(order->message, NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, 0);
    if (index != KERNEL_ANY_INDEX)
        nla_put_u32(order->message, NBD_ATTR_INDEX, index);
    order->result = 0;
    return true;
}

/* Sends it, unless it has failed. */
static int order_end(struct order *order)
{
    nl_socket_modify_cb(order->socket, NL_CB_VALID, NL_CB_CUSTOM, take_answer, order);
    nl_socket_modify_err_cb(order->socket, NL_CB_CUSTOM, take_error, order);
    if (order->result == 0 &&
        (nl_send_auto(order->socket, order->message) < 0 || nl_wait_for_ack(order->socket) < 0))
        order->result = order->result ? order->result : -EIO;
    nlmsg_free(order->message);
    nl_socket_free(order->socket);
    return order->result;
}

static void put_label(struct order *order, const struct device *device)
{
    char label[DEVICE_LABEL_BYTES];

    device_write_label(device, label);
    nla_put_string(order->message, NBD_ATTR_BACKEND_IDENTIFIER, label);
}

static void put_socket(struct order *order, int descriptor)
{
    struct nlattr *list = nla_nest_start(order->message, NBD_ATTR_SOCKETS);
    struct nlattr *item = nla_nest_start(order->message, NBD_SOCK_ITEM);

    nla_put_u32(order->message, NBD_SOCK_FD, (uint32_t)descriptor);
    nla_nest_end(order->message, item);
    nla_nest_end(order->message, list);
}

static void put_reconnect_timeout(struct order *order, uint64_t timeout_ms)
{
    nla_put_u64(order->message, NBD_ATTR_DEAD_CONN_TIMEOUT, round_up(timeout_ms, 1000) / 1000);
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
    struct order order;
    bool is_there = order_begin(&order, NBD_CMD_STATUS, KERNEL_ANY_INDEX);

    order.result = -ECANCELED;
    order_end(&order);
    return is_there;
}

int kernel_create(struct device *device, bool read_only, uint64_t timeout_ms)
{
    uint64_t flags = NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA |
                     (read_only ? NBD_IS_READ_ONLY : NBD_SEND_TRIM | NBD_SEND_WRITE_ZEROES);
    struct order order;
    int socket = make_dead_socket(), result;

    if (socket < 0)
        return socket;
    if (order_begin(&order, NBD_CMD_CONNECT, device->index)) {
        nla_put_u64(order.message, NBD_ATTR_SIZE_BYTES, device->size);
        nla_put_u64(order.message, NBD_ATTR_BLOCK_SIZE_BYTES, KERNEL_SECTOR_BYTES);
        nla_put_u64(order.message, NBD_ATTR_SERVER_FLAGS, flags);
        nla_put_u64(order.message, NBD_ATTR_TIMEOUT, 0);
        put_reconnect_timeout(&order, timeout_ms);
        put_label(&order, device);
        put_socket(&order, socket);
    }
    result = order_end(&order);
    close(socket);
    if (result == 0)
        device->index = order.index;
    return result;
}

/* Call end_reconfigure() even if it fails. The kernel checks no label on a device that has none. */
static bool begin_reconfigure(struct order *order, const struct device *device)
{
    if (order_begin(order, NBD_CMD_RECONFIGURE, device->index))
        put_label(order, device);
    if (!kernel_is_there(device))
        order->result = -ENODEV;
    return order->result == 0;
}

/* The kernel says EINVAL for another label as for a device that is down. */
static int end_reconfigure(struct order *order)
{
    int result = order_end(order);

    return result == -EINVAL ? -ENODEV : result;
}

bool kernel_may_configure(const struct device *device)
{
    struct order order;

    begin_reconfigure(&order, device);
    return end_reconfigure(&order) != -EPERM;
}

int kernel_reconnect(const struct device *device, int socket)
{
    struct order order;

    if (begin_reconfigure(&order, device))
        put_socket(&order, socket);
    return end_reconfigure(&order);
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
    struct order order;

    if (begin_reconfigure(&order, device))
        put_reconnect_timeout(&order, timeout_ms);
    return end_reconfigure(&order);
}

int kernel_resize(const struct device *device)
{
    struct order order;

    if (begin_reconfigure(&order, device))
        nla_put_u64(order.message, NBD_ATTR_SIZE_BYTES, device->size);
    return end_reconfigure(&order);
}

int kernel_disconnect(const struct device *device)
{
    struct order order;
    int result;

    if (!kernel_is_there(device))
        return -ENODEV;
    order_begin(&order, NBD_CMD_DISCONNECT, device->index);
    result = order_end(&order);
    if (result == 0)
        kernel_set_timer(device->index, false);
    return result;
}
