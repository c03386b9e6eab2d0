#include "io/capabilities.h"

#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

bool muckle_capabilities_drop(void)
{
    struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
    struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3] = { 0 }, none[_LINUX_CAPABILITY_U32S_3] = { 0 };

    /* Root would get them back with its next program. Other users keep the means to run sudo. */
    if ((geteuid() == 0 || getuid() == 0) && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0)
        return false;
    /* A service's filter may forbid capset, which does no harm if there is nothing to give up. */
    if (syscall(SYS_capget, &header, held) == 0 && (held[0].permitted | held[1].permitted) == 0)
        return true;
    return syscall(SYS_capset, &header, none) == 0;
}
