#pragma once

#include <netdb.h>

#include <memory>

#include "tests/iscsi/initiator/initiator.h"

namespace coppice::testing::raw {

using AddressInfo = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

AddressInfo numeric_address(std::string host, const std::string& port);

// The raw initiator on a TCP connection.
class Client final : public Initiator {
 public:
  // `from` chooses its own address.
  explicit Client(const std::string& portal, const std::string& from = "");
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client() override;

  // Gives up quietly if the target has closed the connection.
  void transmit(std::string_view bytes) override;
  bool is_closed() override;
  // Waits for a byte, and leaves it. False if the connection closes first.
  bool has_input() const;

  std::string take(std::size_t size) override;

 private:
  int socket_;
};

}  // namespace coppice::testing::raw
