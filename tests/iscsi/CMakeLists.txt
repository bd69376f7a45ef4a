add_library(raw_initiator STATIC initiator/initiator.cpp)
target_include_directories(raw_initiator PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(raw_initiator PUBLIC GTest::gtest OpenSSL::Crypto)

coppice_test(iscsi_test coppice_iscsi raw_initiator)
