#pragma once

#include <sys/resource.h>

#include <deque>
#include <iostream>

#include "tests/integration/scenario.h"
#include "tests/iscsi/initiator/client.h"

namespace coppice::testing {

// The real program with its real limits. The kernel ends it, and so fails the test, if it takes too much memory or
// processor time. Unlike the time of day, neither depends on what else the machine is doing.
class Capped : public Scenario {
 protected:
  // Beyond what an idle server has.
  void cap(std::uint64_t memory, std::uint64_t processor_seconds) {
    constexpr std::uint64_t kIdle = 24 * kMiB, kStacksAndSlack = 256 * kMiB;
    raise_descriptor_limit();
    most_resident_ = kIdle + memory;
    server.how.limits[RLIMIT_CPU] = processor_seconds * (kSanitized ? 10 : 1);
    if (!kSanitized) server.how.limits[RLIMIT_DATA] = most_resident_ + kStacksAndSlack;
  }

  // Whatever the test did, an ordinary host and an administrator are served, within the memory.
  void expect_service(const Login& login = {}) {
    LunClient host(server, login);
    host.write(0, noise(kMiB, 1));
    EXPECT_THAT(host.read(0, kMiB), SameBytes(noise(kMiB, 1)));
    server.ok("pool status");
    expect_within_cap();
  }

  void expect_within_cap() const {
    const std::uint64_t peak = server.process().memory("VmHWM");
    std::cout << "The server's memory peaked at " << peak / kMiB << " MiB\n";
    EXPECT_TRUE(kSanitized || peak < most_resident_) << "the cap is " << most_resident_ / kMiB << " MiB";
  }

  // These connections stay open until the test ends.
  raw::Client& caller(const std::string& target = kTestTarget) {
    raw::Client& client = clients.emplace_back(server.portal());
    client.target = target;
    client.isid = clients.size();
    return client;
  }

  raw::Client& session() {
    raw::Client& client = caller();
    client.attach("MaxRecvDataSegmentLength=262144 InitialR2T=No FirstBurstLength=262144");
    return client;
  }

  raw::Client& http(const std::string& bytes) {
    raw::Client& client = clients.emplace_back(server.management());
    client.transmit(bytes);
    return client;
  }

  std::string authorized(const std::string& line, const std::string& fields = "") const {
    const std::string token = server.folder.read("token");
    return line + " HTTP/1.1\r\nAuthorization: Bearer " + token.substr(0, token.find('\n')) + "\r\n" + fields + "\r\n";
  }

  raw::Client& send(const std::string& line, const std::string& body, const std::string& fields = "") {
    return http(
        authorized(line, fields + "Connection: close\r\nContent-Length: " + std::to_string(body.size()) + "\r\n") +
        body);
  }

  // The whole answer to an authorised request, from its status on.
  std::string answer_to(const std::string& line, const std::string& body = "") {
    raw::Client& client = send(line, body);
    std::string answer;
    for (std::string part; !(part = client.take(64 * kKiB)).empty();) answer += part;
    clients.pop_back();
    return answer.erase(0, 9);
  }

  // Such as "200"; empty if the connection is closed first.
  static std::string status_of(raw::Client& client) {
    const std::string start = client.take(12);
    return start.size() == 12 ? start.substr(9) : "";
  }

  std::deque<raw::Client> clients;

 private:
  std::uint64_t most_resident_ = 0;
};

// `item` for each number from 1 to `count`, with the number for the #, and commas between.
inline std::string numbered(const std::string& item, int count) {
  const std::size_t mark = item.find('#');
  std::string list;
  for (int number = 1; number <= count; ++number) {
    list += (number == 1 ? "" : ",") + item.substr(0, mark) + std::to_string(number) + item.substr(mark + 1);
  }
  return list;
}

inline std::string repeated(const std::string& text, std::size_t count) {
  std::string whole;
  while (count-- > 0) whole += text;
  return whole;
}

}  // namespace coppice::testing
