#include "tests/iscsi/initiator/client.h"

#include <gtest/gtest.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include <cstring>

namespace coppice::testing::raw {

AddressInfo numeric_address(std::string host, const std::string& port) {
  std::erase_if(host, [](char letter) { return letter == '[' || letter == ']'; });
  const addrinfo hints{.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int failure = getaddrinfo(host.c_str(), port.c_str(), &hints, &found);
  if (failure != 0) throw std::invalid_argument(host + " is not an address");
  return {found, freeaddrinfo};
}

Client::Client(const std::string& portal, const std::string& from) {
  const std::size_t colon = portal.rfind(':');
  const AddressInfo address = numeric_address(portal.substr(0, colon), portal.substr(colon + 1));
  socket_ = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  const timeval patience{.tv_sec = 60};
  const int on = 1;
  setsockopt(socket_, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  setsockopt(socket_, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
  setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  if (!from.empty()) {
    const AddressInfo own = numeric_address(from, "0");
    EXPECT_EQ(bind(socket_, own->ai_addr, own->ai_addrlen), 0) << from;
  }
  EXPECT_EQ(connect(socket_, address->ai_addr, address->ai_addrlen), 0) << portal << ": " << std::strerror(errno);
}

Client::~Client() { close(socket_); }

void Client::transmit(std::string_view bytes) {
  for (ssize_t sent = 0; !bytes.empty() && sent >= 0; bytes.remove_prefix(std::max<ssize_t>(sent, 0))) {
    sent = ::send(socket_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
  }
}

bool Client::is_closed() {
  char byte = 0;
  const ssize_t size = recv(socket_, &byte, 1, 0);
  return size == 0 || (size < 0 && errno == ECONNRESET);
}

bool Client::has_input() const {
  char byte = 0;
  return recv(socket_, &byte, 1, MSG_PEEK) == 1;
}

std::string Client::take(std::size_t size) {
  std::string bytes(size, '\0');
  if (size > 0) bytes.resize(std::max<ssize_t>(recv(socket_, bytes.data(), size, MSG_WAITALL), 0));
  return bytes;
}

}  // namespace coppice::testing::raw
