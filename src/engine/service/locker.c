/* The file is: version u8 || segment ID u32 || secret[48]. The segment is one AES-256-GCM message under that secret. */
#include "engine/service/locker.h"

#include <errno.h>
#include <sys/shm.h>
#include <unistd.h>

#include "crypto/aead.h"
#include "crypto/library.h"
#include "util/file.h"
#include "util/log.h"
#include "util/path.h"

#define VERSION 1
#define FILE_MAX 4096

static muckle_result start(struct muckle_traffic *traffic, const struct muckle_key *secret)
{
    MUCKLE_PRF prf = { 0 };

    return muckle_traffic_start(traffic, &prf, MUCKLE_AES_256_GCM, secret);
}

static muckle_result seal(struct muckle_buffer *sealed, struct muckle_key *secret, struct muckle_bytes secrets)
{
    MUCKLE_DEFER(muckle_traffic_free) struct muckle_traffic traffic = { 0 };

    MUCKLE_TRY(muckle_random(secret->bytes, secret->len));
    MUCKLE_TRY(start(&traffic, secret));
    return muckle_seal(&traffic, MUCKLE_NO_BYTES, secrets, MUCKLE_NO_BYTES, sealed);
}

/* NULL on failure. */
static void *attach(int id, int flags)
{
    void *memory = shmat(id, NULL, flags);

    return (intptr_t)memory != -1 ? memory : NULL;
}

static muckle_result fill(int id, struct muckle_bytes sealed, muckle_error *err)
{
    if (shmctl(id, SHM_LOCK, NULL) != 0)
        muckle_log("note: the waiting keys may be written to the swap space until the next start; raise the limit on "
                   "locked memory");
    void *memory = attach(id, 0);
    if (memory == NULL)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot use shared memory: %s", strerror(errno));
    muckle_copy(memory, sealed);
    shmdt(memory);
    return MUCKLE_OK;
}

muckle_result muckle_locker_put(const char *state_dir, struct muckle_bytes secrets, muckle_error *err)
{
    MUCKLE_WIPED struct muckle_key secret = { .len = MUCKLE_HASH_LEN };
    MUCKLE_BUFFER sealed = { 0 };
    MUCKLE_BUFFER file = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_LOCKER_FILE, state_dir));
    MUCKLE_TRY(muckle_explain(err, seal(&sealed, &secret, secrets)));
    int id = shmget(IPC_PRIVATE, sealed.len, IPC_CREAT | 0600);
    if (id < 0)
        return muckle_fail(err, MUCKLE_ERR_IO, "cannot get %zu bytes of System V shared memory: %s", sealed.len,
                           strerror(errno));
    muckle_put_int(&file, VERSION, 1);
    muckle_put_int(&file, (uint64_t)id, 4);
    muckle_put(&file, muckle_key_bytes(&secret));
    muckle_result result = muckle_explain(err, muckle_buffer_result(&file));
    if (result == MUCKLE_OK && (result = fill(id, muckle_buffer_bytes(&sealed), err)) == MUCKLE_OK)
        result = muckle_file_write(path, muckle_buffer_bytes(&file), MUCKLE_WRITE_REPLACE, err);
    if (result != MUCKLE_OK)
        shmctl(id, IPC_RMID, NULL);
    return result;
}

/* After a reboot the ID may be another program's. So a segment is removed only once it has proved to be ours. */
static bool empty(int id, const struct muckle_key *secret, struct muckle_buffer *secrets)
{
    MUCKLE_DEFER(muckle_traffic_free) struct muckle_traffic traffic = { 0 };
    struct shmid_ds info;

    if (shmctl(id, IPC_STAT, &info) != 0 || info.shm_perm.cuid != geteuid() || info.shm_nattch != 0 ||
        start(&traffic, secret) != MUCKLE_OK)
        return false;
    void *memory = attach(id, SHM_RDONLY);
    if (memory == NULL)
        return false;
    bool ours = muckle_open(&traffic, MUCKLE_NO_BYTES, muckle_bytes_at(memory, info.shm_segsz), secrets) == MUCKLE_OK;
    shmdt(memory);
    return ours && shmctl(id, IPC_RMID, NULL) == 0;
}

muckle_result muckle_locker_take(const char *state_dir, struct muckle_buffer *secrets, muckle_error *err)
{
    MUCKLE_WIPED struct muckle_key secret = { .len = MUCKLE_HASH_LEN };
    MUCKLE_BUFFER file = { 0 };
    char path[PATH_MAX];

    MUCKLE_TRY(muckle_path(path, err, "%s/" MUCKLE_LOCKER_FILE, state_dir));
    if (!muckle_path_exists(path))
        return MUCKLE_OK;
    MUCKLE_TRY(muckle_file_read(&file, "file", path, FILE_MAX, MUCKLE_READ_FRESH, err));
    MUCKLE_TRY(muckle_file_remove(path, err));
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&file));
    uint64_t version = muckle_read_int(&r, 1), id = muckle_read_int(&r, 4);
    muckle_copy(secret.bytes, muckle_read(&r, secret.len));
    if (version != VERSION || id > INT_MAX || !muckle_read_all(&r))
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "%s was damaged, or of a later version", path);
    if (!empty((int)id, &secret, secrets))
        return muckle_fail(
            err, MUCKLE_ERR_IO,
            "their shared memory is gone, as after a reboot, in a new container, or under RemoveIPC=yes");
    return MUCKLE_OK;
}
