// Preloaded into the proxy, this fails every GSO send with EIO, as a driver without checksum offload does.
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/udp.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int segmented(const struct msghdr *message) {
  for (struct cmsghdr *c = CMSG_FIRSTHDR(message); c; c = CMSG_NXTHDR((struct msghdr *)message, c))
    if (c->cmsg_level == SOL_UDP && c->cmsg_type == UDP_SEGMENT) return 1;
  return 0;
}

static int refuse(void) {
  fputs("refused a GSO batch\n", stderr);
  errno = EIO;
  return -1;
}

ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
  return segmented(message) ? refuse() : syscall(SYS_sendmsg, fd, message, flags);
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  unsigned plain = 0;
  while (plain < count && !segmented(&messages[plain].msg_hdr)) plain++;
  return plain == 0 && count > 0 ? refuse() : syscall(SYS_sendmmsg, fd, messages, plain, flags);
}
