add_library(raw_initiator STATIC initiator/client.cpp initiator/initiator.cpp)
coppice_unite(raw_initiator)
target_include_directories(raw_initiator PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(raw_initiator PUBLIC GTest::gtest OpenSSL::Crypto)

coppice_test(iscsi_test coppice_iscsi raw_initiator)
