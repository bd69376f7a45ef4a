// INQUIRY and its vital product data (SPC-4, SBC-3). Hosts know a disk by these bytes: ESXi takes a datastore for a
// snapshot if the version or the NAA changes, and offloads copies between LUNs that name the same product.
#include "protocol/scsi/commands.h"
#include "protocol/scsi/session.h"

namespace coppice::scsi {
namespace {

struct InquiryCdb {
  std::uint8_t opcode, vital, page;
  Be16 allocation_length;
  std::uint8_t control;
};
static_assert(kIsLayout<InquiryCdb, 6>);

template <std::size_t kWidth>
constexpr std::array<char, kWidth> padded(std::string_view text) {
  std::array<char, kWidth> field{};
  field.fill(' ');
  std::ranges::copy(text, field.begin());
  return field;
}

constexpr auto kVendor = padded<8>("COPPICE");

struct StandardData {
  std::uint8_t peripheral, removable;
  std::uint8_t version = 0x06;  // SPC-4.
  std::uint8_t format = 0x12;   // HISUP, and response data format 2.
  std::uint8_t additional_length = 91;
  std::uint8_t features = 0x18;  // Implicit ALUA, and 3PC.
  std::uint8_t ports;
  std::uint8_t queueing = 0x02;  // CMDQUE.
  std::array<char, 8> vendor = kVendor;
  std::array<char, 16> product = padded<16>("VOLUME");
  std::array<char, 4> revision = padded<4>("0001");
  Reserved<22> reserved;
  std::array<Be16, 8> standards = {0x00A0, 0x0960, 0x0460, 0x04C0};  // SAM-5, iSCSI, SPC-4, SBC-3.
  Reserved<22> padding;
};
static_assert(kIsLayout<StandardData, 96>);

constexpr std::uint8_t kMultiPort = 0x10;

struct PageHeader {
  std::uint8_t peripheral, page;
  Be16 length;
};

struct DesignatorHeader {
  std::uint8_t protocol_and_code_set, association_and_type, reserved, length;
};
static_assert(kIsLayout<PageHeader, 4> && kIsLayout<DesignatorHeader, 4>);

struct ExtendedData {
  std::uint8_t protection;
  std::uint8_t attributes = 0x07;  // HEAD OF QUEUE, ORDERED and SIMPLE.
  std::uint8_t caches;             // Whether there is a volatile one.
  std::uint8_t lun_list = 0x01;    // LUICLR: reporting a changed LUN list on one LUN clears it on all.
  Reserved<56> reserved;
};

struct BlockLimits {
  std::uint8_t write_same_non_zero = 1, max_compare_and_write;
  Be16 optimal_granularity;
  Be32 max_transfer, optimal_transfer, max_prefetch, max_unmap, max_unmap_ranges, unmap_granularity;
  Be32 unmap_alignment = 0x8000'0000;  // Valid, and zero.
  Be64 max_write_same;
  Be32 max_atomic, atomic_alignment, atomic_granularity, max_atomic_with_boundary, max_atomic_boundary;
};

struct Characteristics {
  Be16 rotation_rate = 1;  // It does not rotate: logical order says nothing of where blocks lie.
  std::uint8_t product_type;
  std::uint8_t after_erase = 0x40;  // WABEREQ: reads succeed after a block erase.
  Reserved<56> reserved;
};
static_assert(kIsLayout<ExtendedData, 60> && kIsLayout<BlockLimits, 60> && kIsLayout<Characteristics, 60>);

struct Provisioning {
  std::uint8_t threshold_exponent;
  std::uint8_t features = 0xE4;  // UNMAP, both WRITE SAMEs with UNMAP, and holes read as zeros.
  std::uint8_t type = 0x02;      // Thin.
  std::uint8_t reserved;
};
static_assert(kIsLayout<Provisioning, 4>);

void put_designator(Writer& page, std::uint8_t code_set, std::uint8_t kind, ConstBytes value) {
  value = value.first(std::min<std::size_t>(value.size(), 252));
  page.put(DesignatorHeader{code_set, kind, 0, static_cast<std::uint8_t>(value.size())}).append(value);
}

Writer terminated(const std::string& name) {
  return Writer().append(to_bytes(name)).pad_to(round_up(name.size() + 1, 4));
}

Writer device_identification(const Request& request) {
  constexpr std::uint8_t kBinary = 0x01;
  constexpr std::uint8_t kAscii = 0x02;
  constexpr std::uint8_t kUtf8 = 0x03;
  constexpr std::uint8_t kIscsi = 0x50;
  constexpr std::uint8_t kOfPort = 0x90;  // With PIV, like the next.
  constexpr std::uint8_t kOfTarget = 0xA0;
  constexpr std::uint8_t kVendorId = 1;
  constexpr std::uint8_t kNaa = 3;
  constexpr std::uint8_t kRelativePort = 4;
  constexpr std::uint8_t kPortGroup = 5;
  constexpr std::uint8_t kName = 8;

  const Unit& unit = request.unit();
  Ports ports = request.session.ports();
  ports.portal_group = request.session.tag_of(ports.portal_group);
  Writer page;
  put_designator(page, kBinary, kNaa, unit.naa());  // First, or Windows' MPIO picks one of the target's.
  put_designator(page, kAscii, kVendorId, Writer(kVendor).append(to_bytes(unit.serial())).bytes());
  put_designator(page, kIscsi | kBinary, kOfPort | kRelativePort, bytes_of(Be32(ports.portal_group)));
  put_designator(page, kIscsi | kBinary, kOfPort | kPortGroup, bytes_of(Be32(request.session.target_port_group())));
  put_designator(page, kIscsi | kUtf8, kOfPort | kName, terminated(ports.target_port()).bytes());
  put_designator(page, kIscsi | kUtf8, kOfTarget | kName, terminated(ports.target).bytes());
  return page;
}

Writer block_limits(const Request& request) {
  const std::uint32_t sector = request.unit().sector_size();
  const std::uint32_t block = std::max(1U, request.disk().block_size() / sector);
  return Writer(BlockLimits{.max_compare_and_write = max_compare_sectors(sector),
                            .optimal_granularity = block,
                            .max_transfer = kMaxTransferBytes / sector,
                            .optimal_transfer = kPiece / sector,
                            .max_unmap = kMaxUnmapSectors,
                            .max_unmap_ranges = kMaxUnmapRanges,
                            .unmap_granularity = block,
                            .max_write_same = kMaxWriteSameBytes / sector,
                            .max_atomic = Disk::kMaxAtomicBytes / sector});
}

Writer supported_pages(const Request& request);

struct Page {
  std::uint8_t code;
  Writer (*body)(const Request&);
};

constexpr Page kPages[] = {
    {0x00, supported_pages},
    {0x80, [](const Request& request) { return Writer().append(to_bytes(request.unit().serial())); }},
    {0x83, device_identification},
    {0x86, [](const Request& request) { return Writer(ExtendedData{.caches = bit_if(!request.disk().shared(), 1)}); }},
    {0x8F, [](const Request& request) { return third_party_copy_page(request.unit()); }},
    {0xB0, block_limits},
    {0xB1, [](const Request&) { return Writer(Characteristics{}); }},
    {0xB2, [](const Request& request) { return Writer(Provisioning{threshold_exponent(request.unit())}); }},
};

std::span<const Page> pages_for(const Request& request) {
  return {kPages, request.path != nullptr ? std::size(kPages) : 1};
}

Writer supported_pages(const Request& request) {
  Writer list;
  for (const Page& page : pages_for(request)) list.put(page.code);
  return list;
}

// A disk; or none, where hosts go on to ask LUN 0 for the others only if it says that there could be one.
std::uint8_t peripheral(const Request& request) {
  if (request.path != nullptr) return 0x00;
  return request.command.lun == 0 ? 0x3F : 0x7F;
}

}  // namespace

Task<Outcome> inquiry(Request& request) {
  const auto cdb = request.cdb<InquiryCdb>();
  if (cdb.vital == 0 && cdb.page == 0) {
    const bool several = request.session.view().partnership || request.session.portal_groups().size() > 1;
    const StandardData data{.peripheral = peripheral(request), .ports = bit_if(several, kMultiPort)};
    co_return request.answer(Writer(data), cdb.allocation_length);
  }
  const std::span<const Page> pages = pages_for(request);
  const auto page = std::ranges::find(pages, cdb.page, &Page::code);
  if (cdb.vital == 0 || page == pages.end()) co_return Outcome::bad_cdb(offsetof(InquiryCdb, page));
  const Writer body = page->body(request);
  const PageHeader header{peripheral(request), cdb.page, body.size()};
  co_return request.answer(Writer(header).append(body.bytes()), cdb.allocation_length);
}

}  // namespace coppice::scsi
