#include "host/rbd/library.h"

#include <dlfcn.h>
#include <string.h>

bool library_load(struct library *library, struct failure *failure)
{
    static const struct {
        const char *name;
        size_t offset;
    } calls[] = {
#define DESCRIBE(name) {#name, offsetof(struct library, name)},
        LIBRARY_CALLS(DESCRIBE)
#undef DESCRIBE
    };
    void *handle = dlopen("librbd.so.1", RTLD_NOW | RTLD_NODELETE);

    for (size_t i = 0; handle && i < COUNT_OF(calls); i++) {
        void *call = dlsym(handle, calls[i].name);

        memcpy((char *)library + calls[i].offset, &call, sizeof call);
        if (!call)
            handle = NULL;
    }
    return handle ||
           FAIL(failure, "cannot load librbd: %s; install librbd1, version 16 or later", dlerror());
}
